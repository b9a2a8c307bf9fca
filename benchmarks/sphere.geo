// A dielectric sphere of radius 0.5 in the box [-1, 1]^3, with a PML out to [-2, 2]^3.

SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, 0, 0.5};
Box(2) = {-1, -1, -1, 2, 2, 2};
Box(3) = {-2, -2, -2, 4, 4, 4};
BooleanFragments{Volume{1:3}; Delete;}{}

// The cell size is 0.135 in the sphere, and grows to 0.28.
Field[1] = MathEval;
Field[1].F = "Min(0.28, 0.135 + 0.255 * Max(0, Sqrt(x^2 + y^2 + z^2) - 0.5))";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;

Physical Volume("dielectric", 1) = {1};
Physical Volume("air", 2) = {2};
Physical Volume("pml", 3) = {3};

Mesh.ElementOrder = 2;
