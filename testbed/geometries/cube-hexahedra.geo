// The unit cube in unstructured hexahedra: four to each tetrahedron.
Include "cube.geo";
Mesh.SubdivisionAlgorithm = 2;
