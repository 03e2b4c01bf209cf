"""Tables, page and manifest, from one frozen result."""
