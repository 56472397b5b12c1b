"""The paper's equations on plain arrays: nomographic functions, combiners and precoders."""
