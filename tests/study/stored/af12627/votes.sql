BEGIN TRANSACTION;
CREATE TABLE qoe_schema (
	version INTEGER NOT NULL, 
	PRIMARY KEY (version)
);
INSERT INTO "qoe_schema" VALUES(1);
CREATE TABLE qoe_studies (
	study VARCHAR(80) NOT NULL, 
	fingerprint VARCHAR(64), 
	token VARCHAR(64), 
	PRIMARY KEY (study)
);
INSERT INTO "qoe_studies" VALUES('sample','62b20b85e252a964eb02f313710685ed9eb23ccfe6a607d84e680ec334a4c136','7smBAtAPlMfrkWu8SIXvuA');
CREATE TABLE qoe_subjects (
	study VARCHAR(80) NOT NULL, 
	subject INTEGER NOT NULL, 
	token VARCHAR(64), 
	form TEXT, 
	PRIMARY KEY (study, subject)
);
INSERT INTO "qoe_subjects" VALUES('sample',1,'1nK33aHTONr1_SI01aTrag','{}');
INSERT INTO "qoe_subjects" VALUES('sample',2,'_wU7ll5dB6A7UBlZo6UNIQ','{}');
CREATE TABLE qoe_viewings (
	study VARCHAR(80) NOT NULL, 
	subject INTEGER NOT NULL, 
	step INTEGER NOT NULL, 
	plays INTEGER, 
	started_s DOUBLE, 
	played BOOLEAN, 
	facts TEXT, 
	PRIMARY KEY (study, subject, step)
);
INSERT INTO "qoe_viewings" VALUES('sample',1,0,1,1.79816414348453760142e+09,1,'{"server_load": 0.09}');
INSERT INTO "qoe_viewings" VALUES('sample',1,1,1,1.79816414352973246576e+09,1,'{"server_load": 0.09}');
INSERT INTO "qoe_viewings" VALUES('sample',1,2,1,1.7981641435593092442e+09,1,'{"server_load": 0.09}');
INSERT INTO "qoe_viewings" VALUES('sample',1,3,1,1.79816414359650230412e+09,1,'{"server_load": 0.09}');
INSERT INTO "qoe_viewings" VALUES('sample',2,0,1,1.79816414368801021569e+09,1,'{"server_load": 0.09}');
CREATE TABLE qoe_votes (
	study VARCHAR(80) NOT NULL, 
	subject INTEGER NOT NULL, 
	step INTEGER NOT NULL, 
	revision INTEGER NOT NULL, 
	time VARCHAR(40), 
	training BOOLEAN, 
	synthetic BOOLEAN, 
	stimulus VARCHAR(200), 
	source VARCHAR(100), 
	condition VARCHAR(100), 
	quality INTEGER, 
	content INTEGER, 
	facts TEXT, 
	PRIMARY KEY (study, subject, step, revision)
);
INSERT INTO "qoe_votes" VALUES('sample',1,0,0,'2026-12-25T02:02:23.509+00:00',0,1,'pattern-1_lossy','pattern-1','lossy',4,NULL,'{"codec": "h264", "bitrate_kbps": 44.373, "asked_loss_pct": 1.0, "loss_pct": 0.0, "measures": {"psnr": 35.41312335158898, "ssim": 0.9759943333333334}, "playback": {"id": "", "device": "pc", "segments": [{"duration_s": 0.6, "bitrate_kbps": 44.373, "width": 64, "height": 48, "fps": 5.0, "codec": "h264"}], "stalls": []}, "si": 88.03, "ti": 32.74, "file": "pattern-1_lossy.mp4", "freezes": 0, "frozen_s": 0, "server_load": 0.09, "plays": 1, "reference": false, "network": {}}');
INSERT INTO "qoe_votes" VALUES('sample',1,1,0,'2026-12-25T02:02:23.547+00:00',0,1,'pattern-2_plain','pattern-2','plain',4,NULL,'{"codec": null, "bitrate_kbps": null, "asked_loss_pct": 0.0, "loss_pct": 0.0, "measures": {}, "playback": {"id": "", "device": "pc", "segments": [{"duration_s": 0.6, "bitrate_kbps": 30.72, "width": 64, "height": 48, "fps": 5.0, "codec": "h264"}], "stalls": []}, "si": 83.61, "ti": 17.54, "file": "pattern-2_plain.mp4", "freezes": 0, "frozen_s": 0, "server_load": 0.09, "plays": 1, "reference": false, "network": {}}');
INSERT INTO "qoe_votes" VALUES('sample',1,2,0,'2026-12-25T02:02:23.580+00:00',0,1,'pattern-1_plain','pattern-1','plain',4,NULL,'{"codec": null, "bitrate_kbps": null, "asked_loss_pct": 0.0, "loss_pct": 0.0, "measures": {}, "playback": {"id": "", "device": "pc", "segments": [{"duration_s": 0.6, "bitrate_kbps": 30.72, "width": 64, "height": 48, "fps": 5.0, "codec": "h264"}], "stalls": []}, "si": 89.28, "ti": 33.86, "file": "pattern-1_plain.mp4", "freezes": 0, "frozen_s": 0, "server_load": 0.09, "plays": 1, "reference": false, "network": {}}');
INSERT INTO "qoe_votes" VALUES('sample',1,3,0,'2026-12-25T02:02:23.629+00:00',0,1,'pattern-2_lossy','pattern-2','lossy',4,NULL,'{"codec": "h264", "bitrate_kbps": 45.4, "asked_loss_pct": 1.0, "loss_pct": 0.0, "measures": {"psnr": 37.061311140127316, "ssim": 0.9807946666666667}, "playback": {"id": "", "device": "pc", "segments": [{"duration_s": 0.6, "bitrate_kbps": 45.4, "width": 64, "height": 48, "fps": 5.0, "codec": "h264"}], "stalls": []}, "si": 81.58, "ti": 16.73, "file": "pattern-2_lossy.mp4", "freezes": 0, "frozen_s": 0, "server_load": 0.09, "plays": 1, "reference": false, "network": {}}');
INSERT INTO "qoe_votes" VALUES('sample',2,0,0,'2026-12-25T02:02:23.713+00:00',0,1,'pattern-2_lossy','pattern-2','lossy',2,NULL,'{"codec": "h264", "bitrate_kbps": 45.4, "asked_loss_pct": 1.0, "loss_pct": 0.0, "measures": {"psnr": 37.061311140127316, "ssim": 0.9807946666666667}, "playback": {"id": "", "device": "pc", "segments": [{"duration_s": 0.6, "bitrate_kbps": 45.4, "width": 64, "height": 48, "fps": 5.0, "codec": "h264"}], "stalls": []}, "si": 81.58, "ti": 16.73, "file": "pattern-2_lossy.mp4", "freezes": 0, "frozen_s": 0, "server_load": 0.09, "plays": 1, "reference": false, "network": {}}');
COMMIT;
