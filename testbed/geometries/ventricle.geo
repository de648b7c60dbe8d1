// An idealised left ventricle: hexahedra between two ellipsoids, cut by a plane.
SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, 0, 1};
Dilate {{0, 0, 0}, {0.5, 0.5, 1}} { Volume{1}; }
Sphere(2) = {0, 0, 0, 1};
Dilate {{0, 0, 0}, {0.35, 0.35, 0.85}} { Volume{2}; }
Box(3) = {-1, -1, 0.25, 2, 2, 1};
BooleanDifference(4) = { Volume{1}; Delete; }{ Volume{2, 3}; Delete; };
Mesh.MeshSizeMin = size;
Mesh.MeshSizeMax = size;
Mesh.SubdivisionAlgorithm = 2;
