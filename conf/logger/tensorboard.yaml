# TensorBoard's events are always written. Any other logger comes beside them.
{}
