"""HTTP requests, proxies and directory listings."""
