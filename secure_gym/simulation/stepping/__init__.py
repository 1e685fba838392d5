"""The methods behind `integrator`: Runge-Kutta steps that check themselves, and careful steps for the rest."""
