"""This package is an operator's work on people: listing, linking, exporting and erasing them."""
