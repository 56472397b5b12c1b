"""The link as applications use it: arrays in, their mean out."""
