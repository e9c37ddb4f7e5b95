"""Whole scripts in the styles that people write, all invented. Each ends with the plant in A, B and C."""

PLANT = "A = [0 1; -2 -3];\nB = [0; 1];\nC = [1 0];\nD = 0;\n"
SCRIPTS = {
    "analysis": "clear all; close all; clc\n" + PLANT + "eig(A)\nrank(ctrb(A,B))\nK = lqr(A,B,eye(2),1)\nAc = A - B*K;",
    "sizes": "A = [1 2 0; 0 -1 1; 2 0 -3]; [~,n] = size(A); B = ones(n,1); [n, m] = size(B); C = [eye(m) zeros(m,n-m)];",
    "graphics": "set(0,'DefaultAxesFontSize',12)\ntic\n"
    + PLANT
    + "figure; hold on, grid on\ntitle('it''s 100% [ok')\ntoc",
    "symbols": "syms s k1 k2\n" + PLANT + "p = det(s*eye(2) - A + B*[k1 k2]);",
    "cells": PLANT
    + "states = {'x' 'x_dot'}';\ninputs = {'u'};\nsys = ss(A,B,C,D,'statename',states,'inputname',inputs);",
    "simulation": PLANT
    + "dt = 1e-7; t = 0:dt:1e-5; x = [1;0];\nfor k = 1:numel(t)\n  x = x + dt*(A*x);\n  y(k,:) = x(end);\nend",
    "branches": PLANT
    + "if all(real(eig(A)) < 0), disp('stable'), else, disp('not'), end\nswitch 2\ncase 1\nz = 1;\notherwise\nz = 2;\nend",
    "while": PLANT
    + "k = 0;\nwhile k <= 3\n  k = k + 1;\n  if k == 2, continue; end\nend\ntry\n  q = 1;\ncatch err\nend",
    "entries": "A = zeros(3); A(1,2) = 1; A(2,3) = 1; A(3,:) = [-1 -2 -3];\nB = zeros(3,1); B(end) = 2; C(1,3) = 0; C(1) = 1;",
    "blocks": "A = zeros(4); A(1:2,3:4) = eye(2); A(3:end,1:2) = -[2 -1; -1 2]; B = A(:,end); C = A([1 3],:);",
    "mechanics": "M = diag([1 2]); K = [3 -1; -1 1]; Cd = 0.1*K;\nA = [zeros(2) eye(2); -M\\K -inv(M)*Cd]; B = [0;0;M\\[1;0]]; C = [eye(2) zeros(2)];",
    "network": "L = [1 -1 0; -1 2 -1; 0 -1 1]; A = kron(eye(3),[0 1;0 0]) - kron(L,[0 0;1 2]); B = repmat([0;1],3,1); C = repmat([1 0],[2 3]);",
    "rod": "n = 5; h = 1/(n+1); A = (diag(-2*ones(1,n)) + diag(ones(n-1,1),1) + diag(ones(n-1,1),-1))/h^2; B = (1:n)'; C = n:-1:1;",
    "ranges": "A = diag(-(0.1:0.1:0.3)); B = [1:3; 6:-2:1]'; C = [0:2]; C(2:2:end) = 7;",
    "deletion": "A = reshape(1:16,4,4); A(2,:) = []; A(:,[1]) = []; B = A(:); B = B(1:3); C = 1:4; C(2) = [];",
    "transfer": "num = 2*[1 3]; den = conv([1 1],[2 1 5]); [A,B,C,D] = tf2ss(num,den);\nbode(A,B,C,D)",
    "struct": "p.m = 2; p.k = 8; p.names = {'a','b'}; p.c = 0.5*sqrt(p.k);\nA = [0 1; -p.k/p.m -p.c/p.m]; B = [0 1/p.m]'; C = eye(2);",
    "circuit": "R = 10; C1 = 1e-3; C2 = 2e-3;\nA = [-2/(R*C1) 1/(R*C1); 1/(R*C2) -1/(R*C2)]; B = [1/(R*C1); 0]; C = [0 1];",
    "beam": "E = 2e11; I = 1e-8; l = 2; k = 3*E*I/l^3; A = [0 1; -k -1]; B = [0;1]; C = [1 0];",
    "angles": "th = deg2rad(30); g = 9.81; A = [0 1; g*cos(th) -tand(10)]; B = [0; atan(2)]; C = [sind(20) 0];",
    "sampled later": PLANT + "Ts = 0.05;\nsys = ss(A,B,C,D);\nsysd = c2d(sys,Ts,'zoh');\n[Ad,Bd] = c2d(A,B,Ts);",
    "sampled": "Ts = 0.1; Ac = [0 1; 0 -1]; M = expm([Ac [0;1]; 0 0 0]*Ts); A = M(1:2,1:2); B = M(1:2,3); C = [1 0]; K = dlqr(A,B,eye(2),1);",
    "eigenvectors": PLANT + "[V,E] = eig(A);\n[K,S,e] = lqr(A,B,eye(2),1);",
    "similar": PLANT + "T = [1 1; 0 2]; A = T*A/T; B = T*B; C = C*T^-1; A = A^2;",
    "augmented": PLANT + "n = length(A); A = [A zeros(n,1); -C 0]; B = [B; 0]; C = horzcat(C, 0);",
    "sections": "%% Model\n%{\nA = 5;\n%}\nA = [0, 1, ... first row\n 0; 0 0 1 % second\n -1 -2 -3];\nB = [0 0 1].';\nC = [1 0 0]\n%% Design\nfprintf('%d states\\n', size(A,1));",
    "handles": PLANT
    + "f = @(t,x) A*x + B*sin(t);\ng = @(A) A';\nopts = struct('tol', 1e-3);\nw = logspace(-1,2,50); z = 2i*w;",
    "clears": "A = 1; B = 2; x = 3; clear A B\n" + PLANT + "tmp1 = 1; clear tmp* x; clearvars -except A B C D",
    "returns": PLANT + "disp done\nreturn\nA = 2*A;",
    "comparisons": PLANT + "ok = A(1,2) == 1; no = A(1,1) ~= 0; big = A >= 0;\nassert(size(A,1) == 2)",
    "deal": "[m, c, k] = deal(1, 0.2, 4); A = [0 1; -k/m -c/m]; B = [0; 1/m]; C = fliplr(linspace(0, 1, 2)); e = 0.1; r = e*2;",
    "growth": "A = []; A(2,2) = -1; A(1,:) = [3 4]; B = []; B(:,1) = [1 2]; C = []; C(end+1) = 5; C(end+1) = 6;",
    "signals": PLANT + "t = linspace(0,1,100); d = ones(size(t)); y = lsim(ss(A,B,C,D), d, t); plot(t, y', 'r--')",
    "roots": "[A,B,C,D] = tf2ss(poly(-3), 2*poly([-1; -2; 0]));",
    "scalars": "A = -2; B = 3; C = 4; D = 0;",
    "second system": PLANT + "A2 = [A B; 0 0 0]; B2 = [0; 0; 1]; C2 = [C 0];",
    "rates": PLANT + "dt = 0.1; x = [1; 0];\nfor k = 1:3\n  v = A*x + B;\n  x = x + v*dt;\nend",
    "masks": "M = reshape(1:9,3,3); keep = true(1,3); keep(2) = false; A = M(keep,keep); both = [true; true]; A = A(both,:); B = M(logical([0 1 0; 0 0 0; 1 0 0])); C = [1 2] + [true true]; C([true true]) = -C*(true + true);",
    "loop builds": "A = zeros(3);\nfor i = 1:3\n  A(i,i) = -i;\nend\nB = ones(3,1); C = B';",
    "closed loop": PLANT + "K = lqr(A,B,eye(2),1);\nA = A - B*K;",
    "compound": PLANT + "A += eye(2);",
}
REFUSED = {"loop builds", "closed loop", "compound"}
DISCRETE = {"sampled": 0.1}

# What the scripts call from toolboxes, so that plain Octave can run them. Only tf2ss bears on a plant.
STAND_INS = dict.fromkeys(
    ("ctrb", "lqr", "dlqr", "ss", "c2d", "bode", "lsim", "plot", "figure", "hold", "grid", "title", "set", "close"),
    "varargout = repmat({[1 1]}, 1, nargout);",
) | {
    "syms": "for name = varargin, assignin('caller', name{1}, 1); end",
    "tf2ss": "[n, d] = varargin{:}; n = [zeros(1, numel(d) - numel(n)) n] / d(1); A = compan(d); d = d / d(1);"
    "varargout = {A, eye(rows(A), 1), n(2:end) - n(1) * d(2:end), n(1)};",
}
