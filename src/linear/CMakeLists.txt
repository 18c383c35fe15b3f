dk_layer(linear dk_offload)
