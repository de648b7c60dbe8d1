// The unit square in unstructured quadrilaterals.
Include "square.geo";
Mesh.Algorithm = 5;
Mesh.RecombineAll = 1;
