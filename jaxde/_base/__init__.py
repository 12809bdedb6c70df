"""What every other package stands on: modules, checks, arithmetic, files and interrupts."""
