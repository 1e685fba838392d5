"""Gymnasium environments."""

from .plant_env import PlantEnv
from .vector import VectorAttackerEnv, VectorPlantEnv

__all__ = ["PlantEnv", "VectorAttackerEnv", "VectorPlantEnv"]
