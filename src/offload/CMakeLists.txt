dk_layer(offload dk_model dk_scheme dk_wire)
