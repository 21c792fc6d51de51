"""The saved form of an optimizer, and the migration of earlier forms."""
