function export_compleib(release, target, names)
%EXPORT_COMPLEIB Save the plants of a COMPleib release as MAT-files for sofdesign.
%   EXPORT_COMPLEIB(RELEASE, TARGET) calls COMPleib.m in the folder RELEASE for each plant in catalogue.csv, and
%   writes TARGET/NAME.mat. Then run: sofdesign models import TARGET
%
%   EXPORT_COMPLEIB(RELEASE, TARGET, NAMES) exports only the plants in the cell array NAMES.
%
%   This runs the release's own code. A plant that fails is reported and skipped. TARGET/export.log gains a line
%   as each plant starts and ends: its name, a tab, and "started", "saved" or "failed: " with the reason.

if nargin < 3
    catalogue = fileread(fullfile(fileparts(mfilename('fullpath')), 'catalogue.csv'));
    names = regexp(catalogue, '^[A-Z][A-Z0-9_]*', 'match', 'lineanchors');
end
if ~exist(fullfile(release, 'COMPleib.m'), 'file')
    error('export_compleib:release', 'There is no COMPleib.m in %s.', release);
end
if ~isfolder(target)
    mkdir(target);
end
origin = pwd;
restore = onCleanup(@() cd(origin));
cd(target);
target = pwd;
cd(origin);
cd(release);  % the release loads its data files from the current folder

for k = 1:numel(names)
    note(target, names{k}, 'started');
    try
        export_one(names{k}, target);
        note(target, names{k}, 'saved');
    catch problem
        reason = regexprep(problem.message, '\s+', ' ');
        note(target, names{k}, ['failed: ' reason]);
        fprintf('%s skipped: %s\n', names{k}, reason);
    end
end
end

function export_one(name, target)
[A, B1, B, C1, C, D11, D12, D21, nx, nw, nu, nz, ny] = COMPleib(name);  %#ok<ASGLU>
if isempty(A)
    error('export_compleib:empty', 'the release has no such plant');
end
save([target filesep name '.mat'], 'A', 'B1', 'B', 'C1', 'C', 'D11', 'D12', 'D21', '-v7');
end

function note(target, name, text)
file = fopen([target filesep 'export.log'], 'a');
fprintf(file, '%s\t%s\n', name, text);
fclose(file);
end
