"""From a trace and its model to effects, predictions and credible sets."""
