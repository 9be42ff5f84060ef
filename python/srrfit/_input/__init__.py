"""What the user gives, checked: data, parameters, options and formulas."""
