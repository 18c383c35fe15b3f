dk_layer(train dk_linear dk_seal)
