"""Generated analyses, held to rules that need no known answer.

A case is decided by its number alone, and `python -m tests.generated 17` replays case 17. A new
feature joins by one entry: in `DESIGNS`, `MODELS`, `OPTIONS`, `LIMITS` or `RULES`.
"""
