"""From a lab's logs to a cell model: `runs` places them in SOC, `circuit` fits them, `fit` leads."""
