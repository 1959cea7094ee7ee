# The default without the maps, for a student whose stages do not resemble its teacher's.
base: standard
sources:
  features: {maps: 0}
