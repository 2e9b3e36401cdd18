"""KFA, CA, rCA and ReMCoBA, as Ambrosin (2013) gives them."""
