"""FFTs, mode bins and out-of-core staging, on arrays shaped (..., line of sight, y, x)."""
