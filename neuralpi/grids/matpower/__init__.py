"""MATPOWER cases: `.m` text, which is interpreted but never executed, and `.mat` files."""
