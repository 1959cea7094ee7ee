"""Building networks, loading their weights and reading their inner layers."""
