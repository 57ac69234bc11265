"""The mathematics that every engine shares. Nothing here imports a backend or a compiler."""
