"""An event's settlement, as data and in each form that it is printed in."""
