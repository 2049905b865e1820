"""Games from users' fields, each written the plain way with the public interface.

Each module has ``draw(seed, sizes)`` for seeded data, ``game(data)``, and ``answer(data)``, which
finds the equilibrium without jaxgne.
"""
