"""Files that are kept: safe writing, downloads, and the migrations that bring older ones up to date."""
