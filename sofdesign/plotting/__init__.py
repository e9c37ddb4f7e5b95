"""Pictures. matplotlib and python-control load on first use."""
