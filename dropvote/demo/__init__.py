"""The whole pipeline on one machine, fed by a fabric whose faults are known."""
