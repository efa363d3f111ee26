"""The measurements of docs/classifier.md. Run them with `make classifier`."""
