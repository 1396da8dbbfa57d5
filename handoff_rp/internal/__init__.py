"""The implementation of the handoff and OAuth protocols. Nothing in this package is a public interface."""
