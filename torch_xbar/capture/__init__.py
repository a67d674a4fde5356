"""Finding a model's products with weights, naming them, and giving each a layer. It knows no hardware."""
