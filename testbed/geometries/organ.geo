// An organ-like body in tetrahedra: two lobes, with a hollow and a vessel through them.
SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, 0, 0.5};
Sphere(2) = {0.5, 0.1, 0.1, 0.35};
Sphere(3) = {0.2, 0, -0.65, 0.45};
Cylinder(4) = {-0.1, -1, 0.1, 0.1, 2, 0.05, 0.08};
BooleanUnion(5) = { Volume{1}; Delete; }{ Volume{2}; Delete; };
BooleanDifference(6) = { Volume{5}; Delete; }{ Volume{3, 4}; Delete; };
Mesh.MeshSizeMin = size;
Mesh.MeshSizeMax = size;
