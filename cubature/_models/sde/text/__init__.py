"""An equation as it stands in a paper: lines of the form dX = a dt + b dW."""
