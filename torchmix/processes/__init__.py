"""How the processes of one run meet, add up their parts, and exchange fields."""
