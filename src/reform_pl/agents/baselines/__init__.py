"""The algorithms that ReFORM is compared with, and those that followed it."""
