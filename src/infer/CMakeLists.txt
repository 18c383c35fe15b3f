dk_layer(infer dk_linear)
