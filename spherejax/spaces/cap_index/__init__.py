"""An exact spatial index, which finds the nearest of many caps without measuring them all."""
