"""The policy classes, one file each. `table` names them."""
