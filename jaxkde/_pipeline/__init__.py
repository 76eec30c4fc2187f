"""What a differentiable pipeline needs beside one density: histograms and many conditionals."""
