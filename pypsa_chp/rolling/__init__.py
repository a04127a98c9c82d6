"""Long studies: clear and price window by window, and settle over the whole run."""
