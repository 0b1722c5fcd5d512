"""The saved file: its encoding, its schema and the migration of earlier versions."""
