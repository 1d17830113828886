"""PID matrices by linear programming on equivalent loop transfer functions.

After Garrido, Ruz, Morilla and Vazquez, IEEE Access 10 (2022), doi 10.1109/ACCESS.2021.3139214.
"""
