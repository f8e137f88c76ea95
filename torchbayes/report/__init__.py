"""Text, TensorBoard and the HTML page."""
