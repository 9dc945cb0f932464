"""The plots, each as the plain data that plotly.js draws."""
