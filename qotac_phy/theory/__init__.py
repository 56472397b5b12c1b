"""The paper in plain arrays: nomographic functions, the real model, combiners and precoders."""
