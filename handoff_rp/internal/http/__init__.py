"""Between HTTP and the protocol: routes, request bodies, callers and pages."""
