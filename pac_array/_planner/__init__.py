"""From a problem to a plan, by a cost model. Nothing here touches an array."""
