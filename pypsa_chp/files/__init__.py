"""Reading the files that users bring, and writing files whole or not at all."""
