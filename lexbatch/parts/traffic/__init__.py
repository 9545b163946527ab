"""Traffic models, which say who asks for what. `settings.keys.TRAFFICS` names them."""
