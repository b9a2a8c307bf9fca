// Half of a section through a dielectric sphere of radius 0.5, for axisymmetric=True: x is the
// radius and y the axis. The box reaches to r = 1 and z = ±1, and the PML to 2.

SetFactory("OpenCASCADE");
Rectangle(1) = {0, -2, 0, 2, 4};
Rectangle(2) = {0, -1, 0, 1, 2};
Disk(3) = {0, 0, 0, 0.5};
BooleanIntersection(4) = {Surface{3}; Delete;}{Surface{2};};
BooleanFragments{Surface{1, 2, 4}; Delete;}{}

// The cell size is 0.1 within radius 0.5, and grows to 0.2.
Field[1] = MathEval;
Field[1].F = "Min(0.2, 0.1 + 0.2 * Max(0, Sqrt(x^2 + y^2) - 0.5))";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;

sphere() = Surface In BoundingBox{-0.1, -0.6, -0.1, 0.6, 0.6, 0.1};
air() = Surface In BoundingBox{-0.1, -1.1, -0.1, 1.1, 1.1, 0.1};
pml() = Surface{:};
pml() -= air();
air() -= sphere();
Physical Surface("dielectric", 1) = sphere();
Physical Surface("air", 2) = air();
Physical Surface("pml", 3) = pml();

Mesh.ElementOrder = 3;
