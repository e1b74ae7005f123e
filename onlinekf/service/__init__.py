"""`onlinekf serve`: sources, the live loop, HTTP and the page. It uses only the public members of a model."""
