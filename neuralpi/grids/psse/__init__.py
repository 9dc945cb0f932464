"""PSS/E cases: `.raw` power-flow data of versions 30 to 35, and `.dyr` dynamic data."""
