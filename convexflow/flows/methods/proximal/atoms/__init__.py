"""The inverse flow of an atomic norm, by implicit steps on a pool of atoms."""
