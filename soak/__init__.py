"""A search for false guarantees: random small plants, certified by every family and then used with ill will.

Only released public names of secure_gym are used, so the same soak runs on any release from 0.2.0.
"""
