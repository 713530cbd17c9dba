"""Results as tables and figures. Matplotlib is imported only when something is drawn."""
