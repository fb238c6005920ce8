"""One file for each layout. A reader yields named columns, and decides nothing about episodes."""
